"""Executables on their way to and from the cache on disk."""

import threading
from collections.abc import Callable

import jax
from jax.stages import Compiled, Lowered
from jaxtyping import PyTree

from zkjax.runtime import cache
from zkjax.runtime.compiled.compiling import compiled
from zkjax.runtime.recipes import Recipe

_Serialised = tuple[bytes, PyTree, PyTree]
# Any other event of JAX's own cache may be a hit, whatever a later JAX calls that.
_NO_HIT = ("compile_requests_use_cache", "tasks_using_cache", "task_disabled_cache", "cache_misses")
_this_thread = threading.local()


def _note_a_hit(event: str, **_: object) -> None:
    """Note if JAX's own cache may have served the compilation in this thread."""
    if "cache" in event and not event.endswith(_NO_HIT):
        _this_thread.is_from_jaxs_cache = True


jax.monitoring.register_event_listener(_note_a_hit)


def stored_or_compiled(recipe: Recipe, key: str, lower: Callable[[], Lowered]) -> Compiled:
    """Return the executable that the cache holds under this key, or else a new one."""

    def build() -> Compiled:
        lowered = lower()
        _this_thread.is_from_jaxs_cache = False
        return compiled(recipe.plan, lowered)

    # These two import an experimental part of JAX. If it is gone, they raise, which only costs the cache.

    def dump(executable: Compiled) -> _Serialised:
        from jax.experimental.serialize_executable import serialize

        if _this_thread.is_from_jaxs_cache:
            raise ValueError("an executable that was loaded, and not compiled, would be stored without its functions")
        return serialize(executable)

    def restore(stored: _Serialised) -> Compiled:
        from jax.experimental.serialize_executable import deserialize_and_load

        return deserialize_and_load(*stored, backend=recipe.devices[0].client, execution_devices=recipe.devices)

    return cache.stored_or_made(key, build, dump, restore)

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
_HIT_IN_JAXS_CACHE = "/jax/compilation_cache/cache_hits"
_this_thread = threading.local()


def _note_a_hit(event: str, **_: object) -> None:
    """Note that JAX's own cache has served the compilation in this thread."""
    if event == _HIT_IN_JAXS_CACHE:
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

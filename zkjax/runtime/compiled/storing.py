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
_NO_HIT = {"compile_requests_use_cache", "tasks_using_cache", "task_disabled_cache", "cache_misses"}
_this_thread = threading.local()


def _note(event: str, **_: object) -> None:
    """Note what JAX reports of its own cache while this thread compiles."""
    if "cache" in event and hasattr(_this_thread, "events"):
        _this_thread.events.add(event.rpartition("/")[2])


jax.monitoring.register_event_listener(_note)


def _may_be_from_jaxs_cache(events: set[str]) -> bool:
    """Return whether JAX's own cache may have served a compilation. If that is on, silence proves nothing."""
    settings = jax.config.values
    is_on = settings.get("jax_compilation_cache_dir") and settings.get("jax_enable_compilation_cache", True)
    return bool(events - _NO_HIT or (is_on and not events))


def stored_or_compiled(recipe: Recipe, key: str, lower: Callable[[], Lowered]) -> Compiled:
    """Return the executable that the cache holds under this key, or else a new one."""

    def build() -> Compiled:
        lowered = lower()
        _this_thread.events = set()
        return compiled(recipe.plan, lowered)

    # These two import an experimental part of JAX. If it is gone, they raise, which only costs the cache.

    def dump(executable: Compiled) -> _Serialised:
        from jax.experimental.serialize_executable import serialize

        if _may_be_from_jaxs_cache(_this_thread.events):
            raise ValueError("an executable that was loaded, and not compiled, would be stored without its functions")
        return serialize(executable)

    def restore(stored: _Serialised) -> Compiled:
        from jax.experimental.serialize_executable import deserialize_and_load

        return deserialize_and_load(*stored, backend=recipe.devices[0].client, execution_devices=recipe.devices)

    return cache.stored_or_made(key, build, dump, restore)

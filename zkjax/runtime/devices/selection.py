"""Which of JAX's devices work runs on."""

import jax


def _keep_the_cpu() -> str | None:
    """Add the CPU to a list of platforms that lacks it, such as `JAX_PLATFORMS=cuda`, and then return the new list.

    Data are drawn there, and callbacks need it. The first stays the default. Once JAX has started, this has no effect.
    """
    platforms = jax.config.values["jax_platforms"]
    if not platforms or "cpu" in platforms.split(","):
        return None
    jax.config.update("jax_platforms", f"{platforms},cpu")
    return f"{platforms},cpu"


_extended_platforms = _keep_the_cpu()


def default_device() -> jax.Device | str | None:
    """Return the device, or the platform, that this thread has made JAX's default."""
    return jax.config.jax_default_device  # type: ignore[attr-defined]  # JAX adds its settings at run time


def chosen_devices() -> list[jax.Device]:
    """Return JAX's default device if one is set, and otherwise all the devices of its default platform."""
    if default := default_device():
        return jax.local_devices(backend=default) if isinstance(default, str) else [default]
    devices = jax.local_devices()
    # Whoever has ruled out the CPU wants a job without its GPU to fail.
    fell_back = _extended_platforms and devices[0].platform == "cpu"
    if fell_back and (platforms := jax.config.values["jax_platforms"]) == _extended_platforms:
        wanted = platforms.removesuffix(",cpu")
        raise RuntimeError(f"JAX_PLATFORMS is {wanted}, but JAX finds no such device: unset it to run on the CPU")
    return devices


def is_cpu() -> bool:
    """Return whether the chosen devices are CPUs."""
    return chosen_devices()[0].platform == "cpu"


def first_cpu() -> jax.Device:
    """Return the first chosen device if it is a CPU, or else any CPU; raise `RuntimeError` if JAX has none."""
    if is_cpu():
        return chosen_devices()[0]
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError as error:
        raise RuntimeError(
            "zkjax draws on the CPU, so that a seed gives the same data on every device, but JAX was started "
            "without it: name it too, as in JAX_PLATFORMS=cuda,cpu"
        ) from error

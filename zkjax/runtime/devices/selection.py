"""Which of JAX's devices work runs on."""

import jax


def _keep_the_cpu() -> None:
    """Add the CPU to a list of platforms that lacks it, such as `JAX_PLATFORMS=cuda`. The first stays the default.

    Data are drawn there, and callbacks need it. Once JAX has started, this has no effect.
    """
    platforms = jax.config.values["jax_platforms"]
    if platforms and "cpu" not in platforms.split(","):
        jax.config.update("jax_platforms", f"{platforms},cpu")


_keep_the_cpu()


def chosen_devices() -> list[jax.Device]:
    """Return JAX's default device if one is set, and otherwise all the devices of its default platform."""
    default = jax.default_device.value
    if default is None or isinstance(default, str):
        return jax.local_devices(backend=default)
    return [default]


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

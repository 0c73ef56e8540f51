"""A study with `draws="device"`: its data, and the one kernel that draws, fits and judges a replicate."""

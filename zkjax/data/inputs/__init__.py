"""The forms in which users give their data. `entry.dataset_of` turns any of them into a `Dataset`."""

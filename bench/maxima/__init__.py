"""A check of zkjax's regression fits against a multi-start that shares no code with it."""

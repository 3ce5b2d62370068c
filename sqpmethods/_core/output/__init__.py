"""What a solve shows: the log, the callback, the messages and the result."""

"""The user's terminal: messages, progress and Ctrl-C."""

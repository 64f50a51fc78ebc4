"""The user's call: its checks, and the one path from it to a result."""

"""The run of one member: its times, its segments, what it saves, and its reverse sweep."""

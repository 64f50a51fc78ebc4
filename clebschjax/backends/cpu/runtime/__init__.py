"""The life of CPU kernels in a process. docs/processes.md says what a user sees of it."""

"""What is checked of a call before it runs, and of its result afterwards."""

"""From the functions of a user to jaxprs, and what can be read from those."""

"""How a run meets JAX: its primitive, its derivatives, devices and the choice of back end."""

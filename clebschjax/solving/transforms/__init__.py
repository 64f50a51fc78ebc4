"""How a run meets JAX: its transformations, its lowering to a back end, and meshes."""

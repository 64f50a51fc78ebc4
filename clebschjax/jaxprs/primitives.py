"""What each primitive is, by its name. A pass takes the cautious way with any that is not here."""

PLAIN_CALLS = frozenset({"jit", "closed_call", "eval_jaxpr"})
"""These mean no more than the jaxpr that they call, so any pass may inline them."""
CALLS = PLAIN_CALLS | {"custom_jvp_call", "custom_vjp_call", "remat2"}
"""The others also say how to differentiate, which is lost if they are inlined before that."""
COMPOSITE = CALLS | {"call_hi_primitive"}
"""A high-level primitive has its own rules for `vmap` too, and no jaxpr until it is expanded."""
CUSTOM = frozenset({
    *("custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "pure_callback", "ffi_call"),
})  # fmt: skip
"""Only these can lack a derivative, or have one that the jaxpr does not show."""

ELEMENTWISE = frozenset({
    *("add", "add_any", "sub", "mul", "div", "rem", "neg", "abs", "sign", "max", "min", "clamp"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "xor", "not", "is_finite", "select_n"),
    *("shift_left", "shift_right_logical", "shift_right_arithmetic", "floor", "ceil", "round"),
    *("integer_pow", "square", "pow", "sqrt", "rsqrt", "exp", "expm1", "log", "log1p", "logistic"),
    *("sin", "cos", "tanh", "atan2", "erf_inv", "complex", "real", "imag", "conj", "nextafter"),
    *("convert_element_type", "stop_gradient", "threefry2x32"),
})  # fmt: skip
MOVES = frozenset({
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "split"),
    *("concatenate", "stack", "unstack", "tile", "pad"),
})  # fmt: skip
"""These only move entries, to places that their parameters fix."""
SCATTERS = "scatter", "scatter-add", "scatter-sub", "scatter-mul", "scatter-min", "scatter-max"

LINEAR = MOVES | {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "fft", "real", "imag", "conj"),
    *("complex", "copy", "stage", "sharding_constraint", "reshard", "optimization_barrier"),
    *("convert_element_type", "select_n", "gather", "dynamic_slice", "dynamic_update_slice"),
    "scatter-add",
}
"""Linear over the reals in all their operands together, apart from indices and flags."""
BILINEAR = "mul", "dot_general", "conv_general_dilated"
LAPACK = frozenset({
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"),
    *("ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"),
})  # fmt: skip
POOLING = "clebschjax_anyone", "clebschjax_total"
"""All members that run together share the result of these."""

"""Elementary functions of float32 and float64 nodes, within a few ulp and with no call of libm.

Like XLA on a CPU, they may take a subnormal argument or result for zero. A product that is used
once may be fused into a sum, so each step that has to be exact is written as an `fma`.
"""

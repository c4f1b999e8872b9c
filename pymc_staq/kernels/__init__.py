"""Compiled draws: arrays and a generator in, arrays filled in place. Nothing here knows about PyMC.

The paper's seven steps
-----------------------
====  =====  =================  ===============================================================================
step  draws  from               kernel
====  =====  =================  ===============================================================================
1     β      normal             `gram.normal_equations`, then `gaussian.factorise` and `gaussian.draw_beta`
2     ζ²     GIG                `hierarchy.draw_zeta2`, with the generator `gig.draw_gig`
3     γ      Bernoulli          `hierarchy.draw_gamma`
4     ψ²     inverse gamma      `hierarchy.draw_psi2`
5     ω      beta               `hierarchy.draw_omega`
6     1/w    inverse Gaussian   `mixture.draw_w`
7     δ²     gamma              `mixture.draw_delta2`
====  =====  =================  ===============================================================================

The default sampler
-------------------
sweep.py has the collapsed sweep, which has the same posterior and mixes faster. Its further moves are in rescale.py,
collapse.py and slopes.py, and all of them use the slice sampler in slicing.py. weak.py makes its joint draw
smaller. rejection.py runs the sweep on the active set of rows, and keeps the draws exact.

What both rest on
-----------------
records.py describes every argument, and is the place to start. products.py multiplies by the design. banded.py has the
linear algebra of a large `re` or `mrf` term, and sandwich.py that of the sandwich correction.

Conventions
-----------
Beside the paper's symbols, n counts the rows, p the coefficients β, and m the sandwich correction's coefficients z.
`j` numbers a part. A range from `lo` to `hi`, or from `first` to `end`, excludes its end.

Kernels cannot allocate, so they fill and copy arrays in loops, and take their scratch memory from `Work`. jit/blas.py
says how to read a call of BLAS.

References
----------
Klein, N. and Mateu, J. Bayesian effect selection for additive quantile regression with an analysis to air pollution
thresholds. This is "the paper"; the steps are in its section "Posterior inference".
"""

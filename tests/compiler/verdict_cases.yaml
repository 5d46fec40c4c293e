# Each verdict is worked by hand in `why`. c is mu_g, and R is the right side of the constraint.
# For the log change R = 1, for the difference R = (1 - gamma) mu1 + gamma mu0, and for the log
# change in a ratio R = 0. `expect` is a verdict or a diagnostic's code.

# A constant R against a transcendental left side
- {name: touches_at_peak, f: &log log(mu1) - log(mu0), h: f - 2*atan(g1) + 2*atan(g0), expect: feasible, mu_g: 1, why: "2c/(1+c^2) peaks at exactly 1"}
- {name: just_below_peak, f: *log, h: f - 1.999999999999*(atan(g1) - atan(g0)), expect: infeasible, why: the peak is 1 - 5e-13}
- {name: just_above_peak, f: *log, h: f - 2.000000000001*(atan(g1) - atan(g0)), expect: feasible, why: the peak is 1 + 5e-13}
- {name: touches_with_exp, f: *log, h: f + exp(1 - g1) - exp(1 - g0), expect: feasible, mu_g: 1, why: c exp(1 - c) peaks at exactly 1}
- {name: below_with_exp, f: *log, h: f + exp(-g1) - exp(-g0), expect: infeasible, why: c exp(-c) is at most 1/e}
- {name: asymptote, f: *log, h: f - log(1 + g1) + log(1 + g0), expect: infeasible, why: c/(1+c) only tends to 1}
- {name: asymptote_both_sides, f: *log, h: f - asinh(g1) + asinh(g0), expect: infeasible, why: c/sqrt(1+c^2) only tends to 1}
- {name: asymptote_of_square, f: *log, h: f - log(1 + g1^2)/2 + log(1 + g0^2)/2, expect: infeasible, why: c^2/(1+c^2) only tends to 1}
- {name: asymptote_passed, f: *log, h: f - 2*log(1 + g1) + 2*log(1 + g0), expect: feasible, mu_g: 1, why: 2c/(1+c) = 1}
- {name: root_outside_domain, f: *log, h: f - log(1 + g1)/2 + log(1 + g0)/2, expect: infeasible, why: "c = -2, where log(1 + c) is not real"}
- {name: root_far_out, f: *log, h: f - 1.000000001*(log(1 + g1) - log(1 + g0)), expect: feasible, mu_g: 1.0e+9, why: c = 1e9}
- {name: root_tiny, f: *log, h: f - 1e30*(g1^3 - g0^3)/3, expect: feasible, mu_g: 1.0e-10, why: 1e30 c^3 = 1}
- {name: narrow_window, f: *log, h: f - tanh(g1 - 1000) + tanh(g0 - 1000), expect: feasible, why: the left side is 1000 at c = 1000}
- {name: tanh_scaled, f: *log, h: f - 3*tanh(g1) + 3*tanh(g0), expect: feasible, why: the peak is 3 * 0.448}
- {name: tanh_short, f: *log, h: f - 2*tanh(g1) + 2*tanh(g0), expect: infeasible, why: the peak is 2 * 0.448}
- {name: erf, f: *log, h: f - erf(g1) + erf(g0), expect: infeasible, why: the peak is sqrt(2/(pi e)) = 0.484}
- {name: logistic, f: *log, h: f - expit(g1) + expit(g0), expect: infeasible, why: the peak is 0.224}
- {name: softplus, f: *log, h: f - log(1 + exp(g1)) + log(1 + exp(g0)), expect: feasible, why: c expit(c) rises from 0 without bound}
- {name: pole, f: *log, h: f - 1/g1 + 1/g0, expect: feasible, mu_g: -1, why: -1/c = 1}
- {name: sign_change_at_pole, f: *log, h: f - log(abs(g1 - 1)) + log(abs(g0 - 1)), expect: infeasible, why: c/(c-1) - 1 changes sign only across its pole}
- {name: even_pole, f: *log, h: f - 1/g1^2 + 1/g0^2, expect: infeasible, why: -2/c^2 is negative}
- {name: root, f: *log, h: f - sqrt(g1) + sqrt(g0), expect: feasible, mu_g: 4, why: sqrt(c)/2 = 1}
- {name: root_wrong_sign, f: *log, h: f + sqrt(g1) - sqrt(g0), expect: infeasible, why: -sqrt(c)/2 is negative}
- {name: two_roots, f: *log, h: f - g1^2/8 + g0^2/8, expect: feasible, mu_g: 2, why: "c = 2 or -2, and the positive one is picked"}
- {name: many_roots, f: *log, h: f - sin(g1) + sin(g0), expect: feasible, mu_g: -2.07393280909121, why: c cos(c) swings ever wider}
- {name: tangent, f: *log, h: f - tan(g1) + tan(g0), expect: feasible, why: c/cos(c)^2 rises from 0 to a pole}
- {name: log_of_log, f: *log, h: f - log(log(g1)) + log(log(g0)), expect: feasible, mu_g: 2.718281828459045, why: 1/log(c) = 1}
- {name: entropy, f: *log, h: f - g1*log(g1) + g0*log(g0), expect: feasible, mu_g: 1, why: c (log(c) + 1) = 1}
- {name: logit, f: *log, h: f - logit(g1) + logit(g0), expect: infeasible, why: "1/(1-c) = 1 only at c = 0, the edge"}
- {name: arcsine, f: *log, h: f - asin(g1) + asin(g0), expect: feasible, mu_g: 0.7071067811865476, why: c/sqrt(1-c^2) = 1}
- {name: corner_elsewhere, f: *log, h: f - abs(g1) + abs(g0), expect: feasible, mu_g: 1, why: abs(c) = 1}
- {name: root_on_corner, f: *log, h: "f - min(g1, 1) + min(g0, 1)", expect: infeasible, why: "c = 1 is the corner, and v_g = 0 beyond it"}
- {name: only_negative_g, f: *log, h: f - log(-g1) + log(-g0), expect: feasible, mu_g: -1, why: 1 = 1 for every negative c}
- {name: irrational_level, f: log2(mu1/mu0), h: f - log2(g1) + log2(g0), expect: feasible, mu_g: 1, why: 1/log(2) on both sides}

# R = 0 leaves only c = 0
- {name: zero_slope_at_root, responses: &yz [y, z], f: &ratio log(mu1.y/mu1.z) - log(mu0.y/mu0.z), h: f - g1^2 + g0^2, expect: infeasible, why: v_g = 2c is 0 at c = 0}
- {name: zero_slope_cos, responses: *yz, f: *ratio, h: f - cos(g1) + cos(g0), expect: infeasible, why: every root of c sin(c) has v_g = 0}
- {name: zero_slope_shifted, responses: *yz, f: *ratio, h: f - (g1 - 1)^2 + (g0 - 1)^2, expect: feasible, mu_g: 0, why: v_g(0) = -2}
- {name: infinite_slope_at_root, responses: *yz, f: *ratio, h: f - sqrt(g1) + sqrt(g0), expect: infeasible, why: 0 is the edge of the domain}
- {name: corner_at_root, responses: *yz, f: *ratio, h: f - abs(g1) + abs(g0), expect: infeasible, why: no slope at 0}
- {name: smooth_corner_at_root, responses: *yz, f: *ratio, h: f - g1*(1 + abs(g1)) + g0*(1 + abs(g0)), expect: feasible, mu_g: 0, why: c abs(c) is differentiable at 0}
- {name: ratio_scaled, responses: *yz, f: (mu1.y/mu1.z)/(mu0.y/mu0.z), h: f*g0/g1, expect: infeasible, why: f = 0 is false}
- {name: ratio_inside, responses: *yz, f: mu1.y/mu1.z - mu0.y/mu0.z, h: (mu1.y - g1 + g0)/mu1.z - mu0.y/mu0.z, expect: feasible, mu_g: 0, why: v_g = 1/mu1.z}
- {name: zero_needs_sign, responses: *yz, f: mu1.y/mu1.z - mu0.y/mu0.z, h: f - log(mu1.z + g1) + log(mu1.z + g0), expect: conditional, why: needs mu1.z > 0}
- {name: trend_scaled, statistic: "mean(y{t})", effect: log_ratio, trend: {times: [1, 2, 4]}, h: f - log(g1) + log(g0), expect: infeasible, why: "the weights sum to 0, so 1 = 0"}
- {name: correlation_scaled, statistic: "corr(y, z)", effect: ratio, h: f*exp(g0 - g1), expect: feasible, why: v_g = f does not depend on c}

# R varies with the means
- {name: cube, f: &diff mu1 - mu0, h: f - g1^3 + g0^3, expect: feasible, why: 3c^3 takes every value}
- {name: exp_real, f: *diff, h: f - exp(g1) + exp(g0), expect: conditional, why: needs R > -1/e}
- {name: exp_positive, f: *diff, positive: [y], h: f - exp(g1) + exp(g0), expect: feasible, why: c exp(c) covers R > 0}
- {name: hole_in_range, f: *diff, h: f - 1/g1 + 1/g0, expect: feasible, why: "-1/c misses only R = 0"}
- {name: bounded_range, f: *diff, positive: [y], h: f - atan(g1) + atan(g0), expect: conditional, why: needs R < 1/2}
- {name: huge_bound, f: *diff, positive: [y], h: f - 1e40*(atan(g1) - atan(g0)), expect: conditional, why: needs R < 5e39}
- {name: tiny_bound, f: *diff, positive: [y], h: f - 1e-40*(atan(g1) - atan(g0)), expect: conditional, why: needs R < 5e-41}
- {name: wrong_side, f: *diff, positive: [y], h: f + g1^2 - g0^2, expect: infeasible, why: -2c^2 is never positive}
- {name: level_left_side, f: *diff, h: f - log(g1) + log(g0), expect: infeasible, why: R = 1 has measure zero}
- {name: swinging, f: *diff, h: f - sin(g1) + sin(g0), expect: feasible, why: c cos(c) takes every value}
- {name: sinh, f: *diff, h: f - sinh(g1) + sinh(g0), expect: feasible, why: c cosh(c) takes every value}
- {name: cosh, f: *diff, h: f - cosh(g1) + cosh(g0), expect: conditional, why: c sinh(c) is never negative}
- {name: slow_growth, f: *diff, h: f - log(g1)^2 + log(g0)^2, expect: feasible, why: 2 log(c) takes every value}
- {name: implied_positive, f: sqrt(mu1) - sqrt(mu0), h: f - g1^2 + g0^2, expect: feasible, why: the roots make R positive}
- {name: squares, f: mu1^2 - mu0^2, h: f - g1^2 + g0^2, expect: feasible, why: R is a mix of 2 mu1^2 and 2 mu0^2}
- {name: bounded_inside, f: atan(mu1) - atan(mu0), h: f - atan(g1) + atan(g0), expect: feasible, why: "R stays in the left side's range, [-1/2, 1/2]"}
- {name: bounded_tanh, f: tanh(mu1) - tanh(mu0), h: f - atan(g1) + atan(g0), expect: feasible, why: abs(R) < 0.448 < 1/2}
- {name: bounded_overflows, f: atan(mu1) - atan(mu0), h: f - 0.9999*(atan(g1) - atan(g0)), expect: conditional, why: "R passes 0.49995 near mu = 1"}
- {name: log_odds_square, f: &odds logit(mu1) - logit(mu0), h: f - g1^2 + g0^2, expect: feasible, why: R is a mix of 1/(1 - mu) > 1}
- {name: log_odds_bounded, f: *odds, h: f - log(1 + g1) + log(1 + g0), expect: infeasible, why: "R > 1, and c/(1+c) < 1"}
- {name: log_odds_logit, f: *odds, h: f - logit(g1) + logit(g0), expect: feasible, why: 1/(1-c) covers R > 1}
- {name: log1p_means, f: log(1 + mu1) - log(1 + mu0), h: f - log(1 + g1) + log(1 + g0), expect: feasible, why: both sides range over everything below 1}
- {name: lift_square, f: mu1/mu0 - 1, h: f - g1^2 + g0^2, expect: conditional, why: R = mu1/mu0}
- {name: lift_power, f: mu1/mu0 - 1, h: mu1/mu0*(g0/g1)^2 - 1, expect: infeasible, why: 2 = 1}
- {name: lift_exp, f: mu1/mu0 - 1, h: mu1/mu0*exp(g0 - g1) - 1, expect: feasible, mu_g: 1, why: c = 1}
- {name: both_scaled, f: *diff, h: mu1*(g1 + g0)/(2*g1) - mu0*(g1 + g0)/(2*g0), expect: infeasible, why: holds only for gamma = 1/2}
- {name: variance_square, statistic: var(y), effect: log_ratio, h: f - g1^2 + g0^2, expect: conditional, why: R = 1 - mean^2/var in each arm}
- {name: variance_asymptote, statistic: var(y), effect: log_ratio, h: f - log(1 + g1) + log(1 + g0), expect: feasible, why: "R < 1, which c/(1+c) covers"}
- {name: sides_by_sign, f: log(mu1/mu0), h: log(mu1/g1) - log(mu0/g0), expect: feasible, why: any c with the sign of the means}
- {name: h_on_half, f: log(mu1/mu0), h: log(mu1) - log(mu0) - g1 + g0, expect: conditional, why: h needs positive means}
- {name: slope_on_half, f: *diff, h: "f - max(mu1, 0)*(g1 - g0)", expect: conditional, why: v_g = 0 for mu1 < 0}
- {name: relative_to_size, f: (mu1 - mu0)/abs(mu0), expect: feasible, why: the corner has measure zero}

# mu_g and the means do not separate
- {name: in_units_of_mean, f: *log, h: f - 2*log(mu1 + g1) + 2*log(mu1 + g0), expect: feasible, why: c = mu1}
- {name: in_units_never, f: *log, h: f - log(mu1 + g1) + log(mu1 + g0), expect: infeasible, why: c/(mu1 + c) only tends to 1}
- {name: in_units_exp, f: *log, h: f - exp(mu1*g1) + exp(mu1*g0), expect: feasible, why: c = 0.567/mu1}
- {name: in_units_tanh, f: *log, h: f - tanh(g1/mu0) + tanh(g0/mu0), expect: infeasible, why: the peak is 0.448 in any units}
- {name: quadratic, f: *log, h: f - (g1 - mu1)^2 - g1 + (g0 - mu1)^2 + g0, expect: feasible, why: 2c^2 + (1 - 2 mu1) c - 1 has a positive discriminant}
- {name: quadratic_sometimes, f: *log, h: f + (g1 - mu1)^2 - g1 - (g0 - mu1)^2 + g0, expect: conditional, why: needs (1 + 2 mu1)^2 > 8}
- {name: cubic, f: *diff, h: f - g1^3 - mu1*g1 + g0^3 + mu1*g0, expect: feasible, why: an odd degree has a real root}
- {name: mixed_always, f: *log, h: f - exp(g1) - mu1*g1 + exp(g0) + mu1*g0, expect: feasible, why: c (exp(c) + mu1) rises from 0 without bound}
- {name: mixed_sometimes, f: *log, h: f - atan(g1) - mu1*tanh(g1) + atan(g0) + mu1*tanh(g0), expect: conditional, why: the peak grows with mu1 from 1/2}
- {name: mixed_never, f: *log, h: f + g1^2 + mu1*cosh(g1) - g0^2 - mu1*cosh(g0), expect: infeasible, why: the left side is never positive}
- {name: moving_window, f: *log, h: f - atan(g1 - mu1) + atan(g0 - mu1), expect: conditional, why: needs mu1 > 3/4}

# Cancellation
- {name: logs_merged, f: *log, h: log(mu1*g0/(mu0*g1)), expect: feasible, why: equal for positive means}
- {name: square_expanded, f: mu1^2 - mu0^2, h: (mu1 - mu0 - g1 + g0)*(mu1 + mu0), expect: feasible, why: v_g = mu1 + mu0}
- {name: pythagoras, f: *diff, h: f*(sin(g1)^2 + cos(g0)^2) - g1 + g0, expect: feasible, why: "c (1 - f sin(2c)) takes every value"}
- {name: hyperbolic, f: *diff, h: f*(cosh(mu1)^2 - sinh(mu1)^2) - g1 + g0, expect: feasible, why: v_g = 1}
- {name: log_of_square, f: log(mu1^2) - log(mu0^2), h: 2*log(abs(mu1/mu0)) - g1 + g0, expect: feasible, why: equal for any signs}
- {name: tiny_bias, f: *diff, h: f - g1 + g0 + 1e-200, expect: refuted, why: off by 1e-200}
- {name: fails_far_out, f: *diff, h: "min(mu1, 1e9) - mu0 - g1 + g0", expect: refuted, why: fails for mu1 > 1e9}
- {name: fails_in_a_sliver, f: *diff, h: "f - g1 + g0 + max(0, 1e-6 - abs(mu1 - 3.7))", expect: refuted, why: fails within 1e-6 of 3.7}
- {name: fails_for_negative_g, f: *diff, h: f - abs(g1) + g0, expect: refuted, why: fails for c < 0}
- {name: fails_off_branch, f: *diff, h: atan(tan(mu1)) - mu0 - g1 + g0, expect: refuted, why: fails for mu1 > pi/2}
- {name: root_of_product, f: mu1*mu0, h: sqrt(mu1^2*mu0^2) - g1 + g0, expect: refuted, why: fails for unlike signs}
- {name: adjusted_inside_log, f: *log, h: log(mu1 - g1) - log(mu0 - g0), expect: refuted, why: holds only at c = 0}
- {name: no_value_on_diagonal, f: *diff, h: f + 1/(g1 - g0), expect: refuted, why: divides by 0}
- {name: no_value_anywhere, f: *diff, h: f - log(g1) + log(-g0), expect: refuted, why: c cannot have both signs}

# Differentiability, and the use of g
- {name: no_g, f: *diff, h: f, expect: h-ignores-g, why: there is no g}
- {name: g_cancels, f: *diff, h: f + (g1 + 1)^2 - g1^2 - 2*g1 - 1, expect: h-ignores-g, why: the terms in g sum to 0}
- {name: corner_on_diagonal, f: *diff, h: f - abs(g1 - g0), expect: h-not-differentiable, why: slopes -1 and 1}
- {name: hidden_corner, f: *diff, h: f - g1 + g0 + sqrt(g1^2 - 2*g1*g0 + g0^2), expect: h-not-differentiable, why: it is abs(g1 - g0)}
- {name: max_on_diagonal, f: *diff, h: "f - max(g1, g0) + g0", expect: h-not-differentiable, why: slopes 0 and 1}
- {name: smooth_corner, f: *diff, h: f - (g1 - g0)*(1 + abs(g1 - g0)), expect: feasible, why: d abs(d) is differentiable at 0}
- {name: constant_f, f: mu1/mu1 + 0*mu0, expect: zero-gradient, why: f = 1}
- {name: hidden_constant_f, f: log(mu1*mu0) - log(mu1) - log(mu0), expect: zero-gradient, why: f = 0}
- {name: absolute_effect, f: abs(mu1 - mu0), expect: f-not-differentiable, why: a corner at no effect}
- {name: squared_effect, f: (mu1 - mu0)^2, expect: flat-at-no-effect, why: the gradient is 0 at no effect}
- {name: number_needed_to_treat, f: 1/(mu1 - mu0), expect: feasible, why: smooth wherever it is defined}
- {name: nowhere_real, f: log(-mu1) - log(mu0), positive: [y], expect: undefined-value, why: mu1 cannot have both signs}

# Vector g
- {name: vector_additive, responses: *yz, f: mu1.y/mu1.z - mu0.y/mu0.z, h: (mu1.y - g1.y + g0.y)/(mu1.z - g1.z + g0.z) - mu0.y/mu0.z, expect: feasible, why: c = 0}
- {name: vector_logs, responses: *yz, f: *ratio, h: "f - log(g1[0]/g1[1]) + log(g0[0]/g0[1])", expect: feasible, why: 1 - 1 = 0 for every c}
- {name: vector_logs_add_up, responses: *yz, f: *ratio, h: "f - log(g1[0]*g1[1]) + log(g0[0]*g0[1])", expect: infeasible, why: 1 + 1 = 0}
- {name: vector_log_and_linear, responses: *yz, f: *ratio, h: "f - log(g1[0]) - 2*g1[1] + log(g0[0]) + 2*g0[1]", expect: feasible, why: "1 + 2 c[1] = 0"}
- {name: vector_needs_both, f: *log, h: "f - 1.2*(atan(g1[0]) + atan(g1[1]) - atan(g0[0]) - atan(g0[1]))", expect: feasible, why: each adds up to 0.6}
- {name: vector_opposite_signs, f: *log, h: "f - 1.2*(atan(g1[0]) - atan(g1[1]) - atan(g0[0]) + atan(g0[1]))", expect: feasible, why: "each adds up to 0.6, at c = (1, -1)"}
- {name: vector_too_weak, f: *log, h: "f - 0.9*(atan(g1[0]) + atan(g1[1]) - atan(g0[0]) - atan(g0[1]))", expect: infeasible, why: each adds up to 0.45}
- {name: vector_squares, f: *diff, h: f - g1.a^2 - g1.b^2 + g0.a^2 + g0.b^2, expect: conditional, why: needs R > 0}
- {name: vector_saddle, f: *diff, h: f - g1.a^2 + g1.b^2 + g0.a^2 - g0.b^2, expect: feasible, why: one component serves each sign of R}
- {name: vector_crossed, f: *diff, h: "f - g1[0] + g0[1]", expect: refuted, why: the components differ}

// Rows with no articles come apart from the others.
data { int Z; int N; matrix[Z, 6] none; matrix[N, 6] some; array[N] int counts; }
parameters { vector[6] b; vector[6] c; real<lower=0> phi; }
model {
  vector[Z] never = inv_logit(none * c);
  b ~ std_normal();
  c ~ normal(0, 1.5);
  phi ~ gamma(2, 0.5);
  target += sum(log(never + (1 - never) .* exp(-phi * log1p_exp(none * b - log(phi)))));
  target += sum(log1m_inv_logit(some * c));
  counts ~ neg_binomial_2_log(some * b, phi);
}

data { int Q; int P; array[Q, P] int answers; }
parameters { vector[P] ability; vector<lower=0>[Q] a; vector[Q] b; }
model {
  ability ~ std_normal();
  a ~ lognormal(0, 0.5);
  b ~ normal(0, 2);
  for (q in 1:Q) answers[q] ~ bernoulli_logit(a[q] * (ability - b[q]));
}

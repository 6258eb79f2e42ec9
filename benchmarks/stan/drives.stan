// The hidden states are summed out by the forward algorithm, in probabilities and with no log a step.
data { int T; vector[T] slowness; vector[T] distance; array[2] vector[2] prior_moves; }
parameters { array[2] simplex[2] moves; positive_ordered[2] phi; positive_ordered[2] lam; }
transformed parameters { vector[2] up = [moves[1, 2], moves[2, 2]]'; }
model {
  vector[T] calm = log(phi[1] * lam[1]) - phi[1] * slowness - lam[1] * distance;
  vector[T] ratio = exp(log(phi[2] * lam[2]) - phi[2] * slowness - lam[2] * distance - calm);
  vector[T] totals;
  real ahead = 0.5;
  real gain = up[2] - up[1];
  for (t in 1:T) {
    real driving = ahead * ratio[t];
    totals[t] = 1 - ahead + driving;
    ahead = up[1] + gain * driving / totals[t];
  }
  for (k in 1:2) moves[k] ~ dirichlet(prior_moves[k]);
  phi ~ normal([0, 3]', 1);
  lam ~ normal([0, 3]', 1);
  target += sum(calm) + sum(log(totals));
}

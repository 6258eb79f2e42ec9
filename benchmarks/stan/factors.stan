data { int R; int C; matrix[R, C] cells; }
parameters { matrix[R, 2] people; matrix[2, C] items; real<lower=0> noise; }
model {
  to_vector(people) ~ std_normal();
  to_vector(items) ~ std_normal();
  noise ~ std_normal();
  to_vector(cells) ~ normal(to_vector(people * items), noise);
}
generated quantities { row_vector[C] first = people[1] * items; }

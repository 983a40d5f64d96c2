# A demes file. Each draw from the prior fills in the braces, which may hold formulas such as {2 * north}.
time_units: generations
demes:
  - name: north
    epochs:
      - start_size: {north}
  - name: south
    ancestors: [north]
    start_time: {split}
    epochs:
      - start_size: {south}
migrations:
  - demes: [north, south]
    rate: {migration}

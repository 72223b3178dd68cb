"""Small numerical simulators of our own, which stand in for slow codes in the examples.

`plume`, `ash`, `gamma` and `plate` each have `INPUTS`, as `emulith.design` takes them, and
`simulate(frame)`, which gives a row of outputs for each row of inputs. `functions` holds analytic
test functions with the same two parts.
"""

"""What a set function is to the optimizers, and greedy in this process. Start at `model`.

A `model.Model` compiles an objective for a `scope.Scope`, and says what it `Needs` of one. It is
made of `node`s, such as a `similarity` or a `reference` set, or of other models (`composite`), and
forecasts its `cost`. `problem` holds the checked options, with `quotas` and `values`. `solve` runs
the core's optimizers, and `selection` is the result.
"""

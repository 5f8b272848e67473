"""Set functions, one module per family, and their maximisation in this process.

A function is a cheap description. `scope.Scope` names the candidates and represented items to
compile it for, `problem` holds the checked options, and `solve` runs the core's optimizers.
"""

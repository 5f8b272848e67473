"""The public set functions: `base`, then a module per family.

A public class checks its arguments and states its properties. The `Model` beside it does the work.
`kernel_function` holds what the families that compare items share.
"""

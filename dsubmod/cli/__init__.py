"""The ``dsubmod`` command.

``main`` holds the table of commands and turns errors into exit codes. Each command is one
module that wraps a library call: ``add_arguments(parser)`` declares its flags and ``run(args)``
does the work and may return an exit code. Commands import the library inside ``run``, so that
help appears at once. ``flags`` and ``problem`` have the arguments that several commands share.
"""

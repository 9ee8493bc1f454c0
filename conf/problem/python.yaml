# A problem that your own function builds; see docs/command-line.md.
defaults:
  - python_schema

target: ??? # file.py:function or package.module:function; it returns a Problem or a Case
args: {} # the function's arguments, as in +problem.args.NAME=VALUE

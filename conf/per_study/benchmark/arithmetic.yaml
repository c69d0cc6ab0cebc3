data:
  path: ${vars.root}/arithmetic

data:
  path: ${vars.root}/ssvep

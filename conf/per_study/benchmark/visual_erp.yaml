data:
  path: ${vars.root}/visual_erp
  channels: ten_twenty

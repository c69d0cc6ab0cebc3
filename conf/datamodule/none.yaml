id: none

# A data set of MOABB; needs the extra "moabb".
defaults: [_base, _self_]

id: moabb
_target_: bistable_dl.studies.MOABB

name: FakeDataset       # a class of moabb.datasets, such as BNCI2014_001
options: null           # its constructor's arguments

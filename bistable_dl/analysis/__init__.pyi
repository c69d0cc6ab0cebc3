from .attention.interface import alertness_index as alertness_index
from .attention.segments import alertness as alertness
from .coupling.channels import association as association
from .coupling.channels import class_association as class_association
from .coupling.channels import sliding_association as sliding_association
from .coupling.correlation_ratio import h2 as h2
from .evoked import erp as erp
from .time_frequency import spectra as spectra

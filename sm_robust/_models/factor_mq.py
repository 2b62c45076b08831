from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ
from .base import RobustMLEModel
class RobustDynamicFactorMQ(RobustMLEModel, DynamicFactorMQ):
    pass

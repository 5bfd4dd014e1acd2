TOLERANCE: float
ALARM: float
SINGLE_ALARM: float
MARGIN: int
RUNAWAY: int
ROUNDING_SKEW: tuple[float, float]
ALLOWED_SKEW: tuple[float, float]

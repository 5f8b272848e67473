from numpy import ndarray

def move_prices(
    starts: ndarray,
    candidates: ndarray,
    similarities: ndarray,
    lowest: ndarray,
    weights: ndarray,
    shares: ndarray,
    stride: float,
    prices: ndarray,
    totals: ndarray,
) -> None: ...

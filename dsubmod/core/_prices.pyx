"""The items' half of a step in tuning the prices of `scale/certify`."""

from libc.stdint cimport int32_t, int64_t


def move_prices(const int64_t[::1] starts, const int32_t[::1] candidates,
                const float[::1] similarities, const float[::1] lowest, const double[::1] weights,
                const float[::1] shares, double stride, float[::1] prices, double[:, ::1] totals):
    """Move each item's price towards the level above which its candidates' shares add up to 1.

    Item i lists entries starts[i] to starts[i + 1], descending and all above lowest[i]. Its price
    p minimises p + sum(share * max(0, similarity - p)) + (p - the old price)^2 / (2 * step).
    Each candidate's row of `totals` gains its weighted excess over the new prices, and the weight
    of the items that it exceeds.
    """
    cdef Py_ssize_t i, entry, first, stop, end
    cdef double step, price, weight
    with nogil:
        for i in range(prices.shape[0]):
            first, stop, weight = starts[i], starts[i + 1], weights[i]
            end = first
            while end < stop and similarities[end] > prices[i]:
                end += 1
            step = stride / (end - first + 1)  # the more candidates feel it, the less it may move
            price, end = prices[i] - step, first
            while end < stop and similarities[end] > price:
                price = min(price + step * shares[candidates[end]], <double>similarities[end])
                end += 1
            prices[i] = max(<float>price, lowest[i])
            for entry in range(first, end):
                totals[candidates[entry], 0] += weight * (<double>similarities[entry] - prices[i])
                totals[candidates[entry], 1] += weight

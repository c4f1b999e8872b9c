"""What a prediction is made from, without the cost of sampling."""

import json

import numpy as np

from pymc_staq.results.encoding import decode, encode
from pymc_staq.terms import columns


def design_of(problem, data):
    frame = columns.select(data, problem.design.columns)
    return np.hstack([term.dense_design(term.read(frame)) for term in problem.design.terms])


def through_json(value):
    arrays = {}
    return decode(json.loads(json.dumps(encode(value, arrays))), arrays)

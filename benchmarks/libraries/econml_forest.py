"""EconML's DRPolicyForest with its defaults, in a Python of its own: `pip install econml`.

Each line of input names an .npz file with a log and new units. It answers with their arms.
"""

import json
import sys
import warnings

import numpy as np
from econml.policy import DRPolicyForest

warnings.simplefilter("ignore")
for line in sys.stdin:
    with np.load(line.strip()) as arrays:
        forest = DRPolicyForest(random_state=0, n_jobs=1)
        forest.fit(arrays["outcomes"], arrays["arms"], X=arrays["contexts"])
        print(json.dumps(forest.predict(arrays["new"]).tolist()), flush=True)

"""Flag evaluation. It does no I/O and knows no vendor.

When flags change, `lowering` has the vendor turn a `document` into the rule `tree`, and `block`
compiles the tree. The result is a `snapshot`. When a request comes, `evaluation` runs one context
through the snapshot's blocks. `reader` gets the same answers slowly: for explanations, the
timeline, comparisons, and the few flags that masks cannot settle.

To learn how it works, read `tree`, then the worked example at the top of `block`.
"""

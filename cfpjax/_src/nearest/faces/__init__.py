"""The face of the feasible set on which a nearest point lies, where the constraints have kinks.

A nearest point is often on a kink: a corner of an l1 ball, a repeated eigenvalue, the tip of a
cone. It stays on it when the data changes. So near that point a function is one smooth piece,
together with equations that keep the pieces tied.

`walk` finds the `sites` of a jaxpr at which a kink can be, and `face` puts them together. For a
function with kinks of any other kind, `probes` finds the face from its gradients alone.
"""

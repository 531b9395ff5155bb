# Whoever reaches a Dask port can run code. This admits only the job's own pods, and the operator.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: distmem
spec:
  podSelector:
    matchLabels:
      dask.org/cluster-name: distmem
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              dask.org/cluster-name: distmem
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: dask-operator

"""`--runtime kubernetes`: workloads are functions, their pods are replicas, and the cluster schedules."""

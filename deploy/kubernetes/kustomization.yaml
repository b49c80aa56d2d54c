# Needs a PostgreSQL database, the image built from ../Dockerfile, and a secret:
#   kubectl create secret generic sfilter --from-literal=store=postgresql://... \
#     --from-literal=token=... --from-literal=read-token=...
#   kubectl apply -k deploy/kubernetes
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - deployment.yaml
  - service.yaml
  - disruption-budget.yaml
images:
  # Set newName to where you pushed the image.
  - name: sfilter
    newTag: 0.1.0

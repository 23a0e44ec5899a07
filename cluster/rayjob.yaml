# kubectl apply -f cluster/rayjob.yaml
#
# It needs the image of cluster/Dockerfile where your nodes can pull it, and two secrets:
#   raybrake-ray   RAY_AUTH_TOKEN
#   raybrake-s3    AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY, and AWS_ENDPOINT_URL if it is not Amazon's
# The pods go when the job ends, so the store must be a URL.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: raybrake-study
spec:
  entrypoint: raybrake study paper --realizations 10000 --out s3://my-bucket/paper.zarr
  backoffLimit: 3 # each new attempt resumes the store
  shutdownAfterJobFinishes: true
  submitterPodTemplate:
    spec:
      restartPolicy: Never
      containers:
        - name: submitter
          image: &image raybrake:0.1.0
          env: &token
            - name: RAY_AUTH_MODE
              value: token
            - name: RAY_AUTH_TOKEN
              valueFrom:
                secretKeyRef: { name: raybrake-ray, key: RAY_AUTH_TOKEN }
  rayClusterSpec:
    rayVersion: "2.61.0"
    headGroupSpec:
      rayStartParams:
        num-cpus: "0" # the head is the driver's
      template:
        spec:
          containers:
            - name: head
              image: *image
              env: *token
              envFrom:
                - secretRef: { name: raybrake-s3 }
              resources:
                requests: { cpu: "2", memory: 4Gi }
                limits: { memory: 4Gi }
    workerGroupSpecs:
      - groupName: workers
        replicas: 4
        minReplicas: 1
        maxReplicas: 16
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: *image
                env: *token
                resources:
                  limits: { cpu: "8", memory: 8Gi }

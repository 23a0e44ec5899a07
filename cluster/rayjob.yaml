# kubectl apply -f cluster/rayjob.yaml
#
# It needs the image of cluster/Dockerfile where your nodes can pull it, and two secrets:
#   raybrake-ray   auth_token, which the operator reads and hands to every pod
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
          image: &image raybrake:0.6.0
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions: { mode: token, secretName: raybrake-ray }
    enableInTreeAutoscaling: true # without it the replica bounds do nothing
    headGroupSpec:
      rayStartParams:
        num-cpus: "0" # the head is the driver's
      template:
        spec:
          containers:
            - name: head
              image: *image
              env: &keepalive # with these, a host that vanishes is noticed within a minute
                - { name: RAY_grpc_client_keepalive_time_ms, value: "10000" }
                - { name: RAY_grpc_client_keepalive_timeout_ms, value: "10000" }
              envFrom: &s3
                - secretRef: { name: raybrake-s3 }
              resources:
                requests: { cpu: "2", memory: 4Gi }
                limits: { memory: 4Gi }
    workerGroupSpecs:
      - groupName: workers
        replicas: 1
        minReplicas: 1
        maxReplicas: 16
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: *image
                env: *keepalive
                envFrom: *s3 # workers that reach the store write it themselves
                resources:
                  limits: { cpu: "8", memory: 8Gi }

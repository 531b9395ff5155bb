# Builds an index, then answers a batch. Change the image, the claim, the commands and the sizes.
# The claim must be ReadWriteMany: workers read and write the files themselves.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: distmem
spec:
  job:
    spec:
      # The operator releases the cluster when this pod ends, which a pod that restarts on failure never does.
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext: &user
        runAsNonRoot: true
        runAsUser: 1000
        fsGroup: 1000
        fsGroupChangePolicy: OnRootMismatch
      volumes: &volumes
        - name: data
          persistentVolumeClaim:
            claimName: distmem-data
      containers:
        - name: job
          image: &image distmem:0.2.0
          # The operator sets DASK_SCHEDULER_ADDRESS here and on the workers.
          command:
            - sh
            - -ec
            - |
              # A batch resumes, so a retry repeats no finished block. Bad input (2) is not worth one.
              for attempt in 1 2 3; do
                { distmem info index.zarr >/dev/null 2>&1 || distmem build polytope.zarr index.zarr; } &&
                  distmem contains index.zarr points.zarr -o results.zarr && exit 0
                [ $? -ne 2 ] || exit 2
              done
              exit 1
          workingDir: /data
          env:
            # All pods start together, and the scheduler's may have to wait for a node.
            - name: DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT
              value: 300s
          volumeMounts: &mounts
            - name: data
              mountPath: /data
          resources:
            requests: {cpu: "1", memory: 4Gi}
            limits: {memory: 4Gi}
  cluster:
    spec:
      worker:
        replicas: 4
        spec:
          automountServiceAccountToken: false
          securityContext: *user
          volumes: *volumes
          containers:
            - name: worker
              image: *image
              # The kernels are kept on the claim, so only the first pods on each model of CPU compile them.
              env:
                - {name: NUMBA_CACHE_DIR, value: /data/.kernels}
              command:
                - sh
                - -c
                - |
                  cp -Rn /home/distmem/kernels/. "$NUMBA_CACHE_DIR"
                  distmem compile
                  exec dask worker "$@"
                - worker
              # Keep --nthreads and --memory-limit equal to the resources below.
              args: [--name, $(DASK_WORKER_NAME), --nthreads, "4", --memory-limit, 8GiB]
              volumeMounts: *mounts
              resources:
                requests: {cpu: "4", memory: 8Gi}
                limits: {memory: 8Gi}
      scheduler:
        spec:
          automountServiceAccountToken: false
          securityContext: *user
          containers:
            - name: scheduler
              image: *image
              command: [dask, scheduler]
              ports:
                - {name: tcp-comm, containerPort: 8786}
                - {name: http-dashboard, containerPort: 8787}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
              resources:
                requests: {cpu: "1", memory: 2Gi}
                limits: {memory: 2Gi}
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: distmem
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
            - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}

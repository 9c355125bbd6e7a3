#   beehive keygen ring.secret
#   kubectl create secret generic beehive --from-file=ring.secret
#   kubectl apply -f docker/kubernetes.yaml      # with `image` and BEEHIVE_UPSTREAM set below

apiVersion: v1
kind: Service
metadata:
  name: beehive-ring
spec:
  # Headless, so that its name gives every pod's address for --join.
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app: beehive}
  ports:
    - {name: ring, port: 5301, protocol: UDP}
    # Each pod has its own token, so address one of them: beehive-0.beehive-ring:5380.
    - {name: admin, port: 5380}
---
apiVersion: v1
kind: Service
metadata:
  name: beehive
spec:
  selector: {app: beehive}
  ports:
    - {name: dns, port: 53, targetPort: 5300, protocol: UDP}
    - {name: dns-tcp, port: 53, targetPort: 5300, protocol: TCP}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: beehive
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: beehive}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: beehive
spec:
  serviceName: beehive-ring
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: beehive}
  template:
    metadata:
      labels: {app: beehive}
    spec:
      automountServiceAccountToken: false
      # The drain time below, and then up to 4 s for handing over the cache.
      terminationGracePeriodSeconds: 30
      # Kubernetes would otherwise define BEEHIVE_* variables of its own for the services above.
      enableServiceLinks: false
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels: {app: beehive}
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: beehive
          image: beehive-dns:local
          env:
            - {name: BEEHIVE_UPSTREAM, value: "192.0.2.53"}
            - {name: BEEHIVE_LISTEN, value: "0.0.0.0:5300"}
            - {name: BEEHIVE_CLUSTER_LISTEN, value: "0.0.0.0:5301"}
            - {name: BEEHIVE_JOIN, value: "beehive-ring:5301"}
            - {name: BEEHIVE_SECRET_FILE, value: /secret/ring.secret}
            - {name: BEEHIVE_LOG_FORMAT, value: json}
            # kube-proxy keeps a client that reuses its port on a stopping pod until that pod fails its
            # readiness probe. So a stop fails the probe first, and goes on answering.
            - {name: BEEHIVE_DRAIN_TIME, value: 15s}
          readinessProbe:
            httpGet: {path: /readyz, port: 5380}
            periodSeconds: 2
            failureThreshold: 2
          livenessProbe:
            httpGet: {path: /healthz, port: 5380}
          resources:
            requests: {cpu: 100m, memory: 384Mi}
            # A quarter for the cache, 48 MB beside it, 300 for 2,048 full connections, 32 for their replies,
            # and the rest for own records.
            limits: {memory: 768Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: secret, mountPath: /secret, readOnly: true}
      volumes:
        - name: secret
          secret: {secretName: beehive, defaultMode: 0440}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 1Gi}

# A network of three nodes, whose headless service is their DNS seed. See docs/deploy.md.
apiVersion: v1
kind: Service
metadata:
  name: animesh-seed
  labels:
    app.kubernetes.io/name: animesh
spec:
  clusterIP: None
  # A node is ready only once it has synced, and it needs peers for that.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: animesh
  # The names make the SRV records that a seed is asked for: _animica._udp and _p2p._tcp.
  ports:
    - {name: animica, protocol: UDP, port: 30334}
    - {name: p2p, protocol: TCP, port: 30333}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: animesh
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: animesh
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: animesh
  labels:
    app.kubernetes.io/name: animesh
spec:
  serviceName: animesh-seed
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app.kubernetes.io/name: animesh
  template:
    metadata:
      labels:
        app.kubernetes.io/name: animesh
    spec:
      automountServiceAccountToken: false
      # Otherwise each service named animesh-* becomes ANIMESH_* variables, which are the node's settings.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 10
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        # Otherwise every mount makes the keys readable by the group.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: node
          image: animesh:0.1.1
          args: [run]
          env:
            - name: NAMESPACE
              valueFrom:
                fieldRef:
                  fieldPath: metadata.namespace
            - name: POD
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
            - {name: ANIMESH_SEEDS, value: "dns:animesh-seed.$(NAMESPACE).svc.cluster.local"}
            - {name: ANIMESH_NETWORK, value: devnet}
            - {name: ANIMESH_MINE, value: "true"}
            - {name: ANIMESH_MDNS, value: "false"}
            - {name: ANIMESH_LOG_FORMAT, value: json}
            # For the probes. Beyond loopback everything else needs the token.
            - {name: ANIMESH_RPC_LISTEN, value: "0.0.0.0:8545"}
            # The names that lead to this pod. A request by any other name is refused.
            - name: ANIMESH_RPC_HOST
              value: "animesh-seed,$(POD).animesh-seed,\
                animesh-seed.$(NAMESPACE),$(POD).animesh-seed.$(NAMESPACE),\
                animesh-seed.$(NAMESPACE).svc,$(POD).animesh-seed.$(NAMESPACE).svc,\
                animesh-seed.$(NAMESPACE).svc.cluster.local,$(POD).animesh-seed.$(NAMESPACE).svc.cluster.local"
          ports:
            - {name: animica, protocol: UDP, containerPort: 30334}
            - {name: p2p, protocol: TCP, containerPort: 30333}
            - {name: rpc, protocol: TCP, containerPort: 8545}
          startupProbe:
            httpGet: {path: /healthz, port: rpc}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: rpc}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: rpc}
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            requests: {cpu: 100m, memory: 256Mi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: data, mountPath: /data}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 20Gi

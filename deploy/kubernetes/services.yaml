# The services. NATS and ClickHouse are yours to run: NATS with
# ../nats-accounts.conf and the sync_interval of ../nats.conf. Make the secrets first:
#   kubectl create secret generic headroom --from-env-file=.env
#   kubectl create secret tls headroom-tls --cert=tls.crt --key=tls.key
apiVersion: v1
kind: ConfigMap
metadata: {name: headroom}
data:
  HEADROOM_NATS: nats://nats:4222
  HEADROOM_NATS_USER: headroom
  HEADROOM_CLICKHOUSE: clickhouse://headroom@clickhouse:9000/headroom
  HEADROOM_REPLICAS: "3"
  HEADROOM_LISTEN: 0.0.0.0:8080
  HEADROOM_TLS_CERT: /etc/headroom/tls/tls.crt
  HEADROOM_TLS_KEY: /etc/headroom/tls/tls.key
  HEADROOM_LOG_FORMAT: json
---
apiVersion: v1
kind: Service
metadata: {name: headroom}
spec:
  selector: {app: headroom-gateway}
  ports: [{name: https, port: 443, targetPort: https}]
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: headroom-gateway}
spec:
  replicas: 2
  selector: {matchLabels: {app: headroom-gateway}}
  template:
    metadata: {labels: {app: headroom-gateway}}
    spec:
      # Kubernetes would otherwise add HEADROOM_* variables of its own, for the Service.
      enableServiceLinks: false
      automountServiceAccountToken: false
      containers:
        - name: gateway
          image: headroom
          args: [serve, gateway, console]
          envFrom: [{configMapRef: {name: headroom}}, {secretRef: {name: headroom}}]
          ports: [{name: https, containerPort: 8080}]
          startupProbe: {httpGet: {path: /healthz, port: https, scheme: HTTPS}, failureThreshold: 12}
          livenessProbe: {httpGet: {path: /healthz, port: https, scheme: HTTPS}}
          # Not /readyz: while ClickHouse is away a gateway still takes usage, into the stream.
          readinessProbe: {httpGet: {path: "/readyz?for=intake", port: https, scheme: HTTPS}, timeoutSeconds: 5}
          resources: {requests: {cpu: 500m, memory: 512Mi}, limits: {memory: 2Gi}}
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
          volumeMounts: [{name: tls, mountPath: /etc/headroom/tls, readOnly: true}]
      volumes: [{name: tls, secret: {secretName: headroom-tls}}]
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: headroom-meter}
spec:
  replicas: 2
  selector: {matchLabels: {app: headroom-meter}}
  template:
    metadata: {labels: {app: headroom-meter}}
    spec:
      # Kubernetes would otherwise add HEADROOM_* variables of its own, for the Service.
      enableServiceLinks: false
      automountServiceAccountToken: false
      containers:
        - name: meter
          image: headroom
          args: [serve, meter]
          envFrom: [{configMapRef: {name: headroom}}, {secretRef: {name: headroom}}]
          ports: [{name: https, containerPort: 8080}]
          startupProbe: {httpGet: {path: /healthz, port: https, scheme: HTTPS}, failureThreshold: 12}
          livenessProbe: {httpGet: {path: /healthz, port: https, scheme: HTTPS}}
          readinessProbe: {httpGet: {path: /readyz, port: https, scheme: HTTPS}, timeoutSeconds: 5}
          resources: {requests: {cpu: 500m, memory: 512Mi}, limits: {memory: 2Gi}}
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
          volumeMounts: [{name: tls, mountPath: /etc/headroom/tls, readOnly: true}]
      volumes: [{name: tls, secret: {secretName: headroom-tls}}]
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: headroom-workers}
spec:
  replicas: 2
  selector: {matchLabels: {app: headroom-workers}}
  template:
    metadata: {labels: {app: headroom-workers}}
    spec:
      # Kubernetes would otherwise add HEADROOM_* variables of its own, for the Service.
      enableServiceLinks: false
      automountServiceAccountToken: false
      containers:
        - name: workers
          image: headroom
          args: [serve, billing, market, dispatcher, notifier]
          envFrom: [{configMapRef: {name: headroom}}, {secretRef: {name: headroom}}]
          ports: [{name: https, containerPort: 8080}]
          startupProbe: {httpGet: {path: /healthz, port: https, scheme: HTTPS}, failureThreshold: 12}
          livenessProbe: {httpGet: {path: /healthz, port: https, scheme: HTTPS}}
          readinessProbe: {httpGet: {path: /readyz, port: https, scheme: HTTPS}, timeoutSeconds: 5}
          resources: {requests: {cpu: 500m, memory: 512Mi}, limits: {memory: 2Gi}}
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
          volumeMounts: [{name: tls, mountPath: /etc/headroom/tls, readOnly: true}]
      volumes: [{name: tls, secret: {secretName: headroom-tls}}]

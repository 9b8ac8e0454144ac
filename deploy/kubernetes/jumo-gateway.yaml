# One gateway for lines behind serial servers. Set the image and the configuration, then:
#   kubectl apply -f jumo-gateway.yaml

apiVersion: v1
kind: ConfigMap
metadata:
  name: jumo-gateway
data:
  gateway.toml: |
    [gateway]
    name = "plant1"
    # Below the volume's root, which belongs to root and not to the gateway.
    state_dir = "/var/lib/jumo-gateway/state"

    [[line]]
    name = "kilns"
    port = "rfc2217://serial-server.example.com:4001"
    baud = 38400

    [[device]]
    name = "kiln1"
    line = "kilns"
    model = "logoscreen-500"
    address = 1

    [opcua]
    hostnames = ["jumo-gateway", "gateway.example.com"]

    [[mqtt]]
    url = "mqtts://broker.example.com:8883"
    # username = "plant1"
    # password_file = "/etc/jumo-gateway-secrets/mqtt-password"

    # The probes need this. All else on it needs a [[user]].
    [web]
    listen = "0.0.0.0:8080"
    tls = true
---
apiVersion: v1
kind: Service
metadata:
  name: jumo-gateway
spec:
  selector:
    app.kubernetes.io/name: jumo-gateway
  ports:
    - { name: opcua, port: 4840 }
    - { name: web, port: 8080 }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: jumo-gateway
spec:
  # A line has one master. A StatefulSet stops the old pod before it starts the new one.
  replicas: 1
  serviceName: jumo-gateway
  selector:
    matchLabels:
      app.kubernetes.io/name: jumo-gateway
  template:
    metadata:
      labels:
        app.kubernetes.io/name: jumo-gateway
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        # Otherwise each start would make the private keys readable by the group.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: gateway
          image: registry.example.com/jumo-gateway:0.1.0
          env:
            - { name: JUMO_GATEWAY_LOG_FORMAT, value: json }
            - { name: TZ, value: UTC }
          ports:
            - { name: opcua, containerPort: 4840 }
            - { name: web, containerPort: 8080 }
          startupProbe:
            httpGet: { path: /healthz, port: web, scheme: HTTPS }
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /healthz, port: web, scheme: HTTPS }
            periodSeconds: 20
            timeoutSeconds: 5
          resources:
            requests: { cpu: 100m, memory: 128Mi }
            limits: { memory: 512Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/jumo-gateway, readOnly: true }
            - { name: secrets, mountPath: /etc/jumo-gateway-secrets, readOnly: true }
            - { name: state, mountPath: /var/lib/jumo-gateway }
      volumes:
        - name: config
          configMap: { name: jumo-gateway }
        - name: secrets
          secret: { secretName: jumo-gateway, optional: true }
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 2Gi }

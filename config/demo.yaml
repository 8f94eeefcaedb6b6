# yaml-language-server: $schema=pmac-ioc.schema.json
# What `pmac-ioc demo` serves: one simulated controller with eight linear stages.
version: 1
controllers:
  - name: PMAC1
    sim: true
    console: true
    axes:
      - { name: AXIS1, motor: 1, desc: Stage 1, egu: mm, mres: 0.001, velo: 10, accl: 0.2, dllm: -50, dhlm: 50 }
      - { name: AXIS2, motor: 2, desc: Stage 2, egu: mm, mres: 0.001, velo: 10, accl: 0.2, dllm: -50, dhlm: 50 }
      - { name: AXIS3, motor: 3, desc: Stage 3, egu: mm, mres: 0.001, velo: 10, accl: 0.2, dllm: -50, dhlm: 50 }
      - { name: AXIS4, motor: 4, desc: Stage 4, egu: mm, mres: 0.001, velo: 10, accl: 0.2, dllm: -50, dhlm: 50 }
      - { name: AXIS5, motor: 5, desc: Stage 5, egu: mm, mres: 0.001, velo: 10, accl: 0.2, dllm: -50, dhlm: 50 }
      - { name: AXIS6, motor: 6, desc: Stage 6, egu: mm, mres: 0.001, velo: 10, accl: 0.2, dllm: -50, dhlm: 50 }
      - { name: AXIS7, motor: 7, desc: Stage 7, egu: mm, mres: 0.001, velo: 10, accl: 0.2, dllm: -50, dhlm: 50 }
      - { name: AXIS8, motor: 8, desc: Stage 8, egu: mm, mres: 0.001, velo: 10, accl: 0.2, dllm: -50, dhlm: 50 }
    variables:
      - { name: SHUTTER, address: P1, desc: Shutter, writable: true, labels: [Closed, Open] }
      - { name: EXPOSURE, address: P2, desc: Exposure time, writable: true, egu: s, scale: 0.001, prec: 3, drvl: 0, drvh: 60 }
records:
  - { name: SCRATCH, type: ao, desc: A number to try puts on, val: 0, prec: 3 }
  - { name: SAMPLE, type: stringout, desc: Sample name, val: none }

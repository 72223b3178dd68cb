<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription
  fmiVersion="2.0"
  modelName="{{ name }}"
  guid="{{ guid }}"
  description="A Gaussian-process emulator. Its outputs depend only on its present inputs."
  generationTool="emulith {{ version }}"
  variableNamingConvention="flat"
  numberOfEventIndicators="0">
{% for interface, extra in [("ModelExchange", "completedIntegratorStepNotNeeded"), ("CoSimulation", "canHandleVariableCommunicationStepSize")] %}
  <{{ interface }} modelIdentifier="{{ name }}" {{ extra }}="true"
    canGetAndSetFMUstate="true" canSerializeFMUstate="true">
    <SourceFiles>
      <File name="{{ name }}_fmu.c"/>
      <File name="{{ name }}_emulator.c"/>
    </SourceFiles>
  </{{ interface }}>
{% endfor %}
{% if inputs | selectattr("levels") | list %}
  <TypeDefinitions>
{% for input in inputs if input.levels %}
    <SimpleType name="{{ input.type }}">
      <Enumeration>
{% for level in input.levels %}
        <Item name="{{ level }}" value="{{ loop.index }}"/>
{% endfor %}
      </Enumeration>
    </SimpleType>
{% endfor %}
  </TypeDefinitions>
{% endif %}
  <LogCategories>
    <Category name="logStatusError"/>
  </LogCategories>
  <DefaultExperiment startTime="0" stopTime="1"/>
  <ModelVariables>
{% for input in inputs %}
    <ScalarVariable name="{{ input.name }}" valueReference="{{ loop.index0 }}" causality="input"
      variability="{{ 'discrete' if input.levels else 'continuous' }}" description="{{ input.description }}">
{% if input.levels %}
      <Enumeration declaredType="{{ input.type }}" start="{{ input.start + 1 }}"/>
{% else %}
      <Real start="{{ input.start | number }}"/>
{% endif %}
    </ScalarVariable>
{% endfor %}
{% for output, description in outputs %}
    <ScalarVariable name="{{ output }}" valueReference="{{ inputs | length + loop.index0 }}" causality="output"
      variability="continuous" initial="calculated" description="{{ description }}">
      <Real/>
    </ScalarVariable>
{% endfor %}
  </ModelVariables>
  <ModelStructure>
{% for list in ["Outputs", "InitialUnknowns"] %}
    <{{ list }}>
{% for output in outputs %}
      <Unknown index="{{ inputs | length + loop.index }}"/>
{% endfor %}
    </{{ list }}>
{% endfor %}
  </ModelStructure>
</fmiModelDescription>

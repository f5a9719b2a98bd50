<!-- Thermostatted ring-polymer dynamics at 300 K, with 16 beads. A centroid is written every 2 fs, for 5 ps. -->
<simulation verbosity="low">
  <output prefix="out">
    <properties filename="log" stride="40"> [time{picosecond}, temperature{kelvin}, potential{electronvolt}] </properties>
    <trajectory filename="centroid" stride="8" cell_units="angstrom"> x_centroid{angstrom} </trajectory>
    <checkpoint stride="1000"/>
  </output>
  <total_steps> 20000 </total_steps>
  <ffsocket name="model" mode="unix">
    <address> torchace </address>
    <latency> 1e-4 </latency>
  </ffsocket>
  <system>
    <initialize nbeads="16">
      <file mode="ase"> start.xyz </file>
      <velocities mode="thermal" units="kelvin"> 300 </velocities>
    </initialize>
    <forces> <force forcefield="model"/> </forces>
    <ensemble> <temperature units="kelvin"> 300 </temperature> </ensemble>
    <motion mode="dynamics">
      <dynamics mode="nvt">
        <timestep units="femtosecond"> 0.25 </timestep>
        <thermostat mode="pile_g">
          <tau units="femtosecond"> 100 </tau>
          <pile_lambda> 0.5 </pile_lambda>
        </thermostat>
      </dynamics>
    </motion>
  </system>
</simulation>

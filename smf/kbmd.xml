<?xml version="1.0"?>
<!DOCTYPE service_bundle SYSTEM "/usr/share/lib/xml/dtd/service_bundle.dtd.1">
<service_bundle type="manifest" name="kbm:kbmd">
  <!-- Not system/kbmd, which is SmartOS's own. -->
  <service name="application/kbm/kbmd" type="service" version="1">
    <create_default_instance enabled="false"/>
    <single_instance/>

    <!-- Not filesystem/local, which mounts datasets, and not the network or pcscd, which kbmd waits for itself. -->
    <dependency name="filesystem" grouping="require_all" restart_on="none" type="service">
      <service_fmri value="svc:/system/filesystem/minimal"/>
    </dependency>
    <dependency name="loopback" grouping="require_all" restart_on="none" type="service">
      <service_fmri value="svc:/network/loopback"/>
    </dependency>

    <method_context working_directory="/">
      <method_credential user="root" group="root"/>
      <method_environment>
        <envvar name="PATH" value="/opt/local/bin:/opt/ooce/bin:/usr/local/bin:/usr/bin:/usr/sbin:/sbin"/>
      </method_environment>
    </method_context>
    <exec_method type="method" name="start" exec="kbmd --config %{config/file}" timeout_seconds="60"/>
    <exec_method type="method" name="stop" exec=":kill" timeout_seconds="90"/>

    <property_group name="startd" type="framework">
      <propval name="duration" type="astring" value="child"/>
    </property_group>
    <property_group name="config" type="application">
      <propval name="file" type="astring" value="/etc/kbm/kbmd.json"/>
    </property_group>

    <stability value="Evolving"/>
    <template>
      <common_name>
        <loctext xml:lang="C">Key backup and management daemon</loctext>
      </common_name>
    </template>
  </service>
</service_bundle>

<?xml version="1.0"?>
<!DOCTYPE service_bundle SYSTEM "/usr/share/lib/xml/dtd/service_bundle.dtd.1">
<service_bundle type="manifest" name="kbm:kbmapi">
  <service name="application/kbm/kbmapi" type="service" version="1">
    <create_default_instance enabled="false"/>
    <single_instance/>

    <dependency name="filesystem" grouping="require_all" restart_on="none" type="service">
      <service_fmri value="svc:/system/filesystem/local"/>
    </dependency>
    <dependency name="network" grouping="require_all" restart_on="none" type="service">
      <service_fmri value="svc:/milestone/network"/>
    </dependency>

    <method_context working_directory="/">
      <method_credential user="kbmapi" group=":default"
                         privileges="basic,!file_link_any,!proc_info,!proc_session" limit_privileges="basic"/>
      <method_environment>
        <envvar name="PATH" value="/opt/local/bin:/opt/ooce/bin:/usr/local/bin:/usr/bin"/>
      </method_environment>
    </method_context>
    <exec_method type="method" name="start" exec="kbmapi serve --dir %{config/dir}" timeout_seconds="60"/>
    <exec_method type="method" name="refresh" exec=":kill -HUP" timeout_seconds="60"/>
    <exec_method type="method" name="stop" exec=":kill" timeout_seconds="90"/>

    <property_group name="startd" type="framework">
      <propval name="duration" type="astring" value="child"/>
    </property_group>
    <property_group name="config" type="application">
      <propval name="dir" type="astring" value="/var/lib/kbmapi"/>
    </property_group>

    <stability value="Evolving"/>
    <template>
      <common_name>
        <loctext xml:lang="C">Key backup and management server</loctext>
      </common_name>
    </template>
  </service>
</service_bundle>

<?xml version="1.0" encoding="UTF-8"?>
<!-- In place of fastdds.xml on Humble with ROS_LOCALHOST_ONLY=1. ROS adds a UDP transport on the
     loopback interface, but would leave one that is listed here open to every network. -->
<profiles xmlns="http://www.eprosima.com">
  <transport_descriptors>
    <transport_descriptor>
      <transport_id>memory</transport_id>
      <type>SHM</type>
      <segment_size>16777216</segment_size>
    </transport_descriptor>
  </transport_descriptors>
  <participant profile_name="simsync" is_default_profile="true">
    <rtps>
      <useBuiltinTransports>false</useBuiltinTransports>
      <userTransports>
        <transport_id>memory</transport_id>
      </userTransports>
    </rtps>
  </participant>
</profiles>

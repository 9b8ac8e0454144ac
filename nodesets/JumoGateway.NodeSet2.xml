<?xml version="1.0" encoding="utf-8"?>
<!-- The gateway's types. The server loads this very file, and its ids never change. -->
<UANodeSet xmlns="http://opcfoundation.org/UA/2011/03/UANodeSet.xsd">
  <NamespaceUris>
    <Uri>urn:jumo-gateway:types</Uri>
    <Uri>http://opcfoundation.org/UA/DI/</Uri>
  </NamespaceUris>
  <Models>
    <Model ModelUri="urn:jumo-gateway:types" Version="1.0.0" PublicationDate="2026-12-20T00:00:00Z">
      <RequiredModel ModelUri="http://opcfoundation.org/UA/" Version="1.04" PublicationDate="2019-05-01T00:00:00Z"/>
      <RequiredModel ModelUri="http://opcfoundation.org/UA/DI/" Version="1.02" PublicationDate="2019-05-01T00:00:00Z"/>
    </Model>
  </Models>
  <Aliases>
    <Alias Alias="Boolean">i=1</Alias>
    <Alias Alias="Byte">i=3</Alias>
    <Alias Alias="String">i=12</Alias>
    <Alias Alias="HasModellingRule">i=37</Alias>
    <Alias Alias="HasTypeDefinition">i=40</Alias>
    <Alias Alias="GeneratesEvent">i=41</Alias>
    <Alias Alias="HasSubtype">i=45</Alias>
    <Alias Alias="HasProperty">i=46</Alias>
    <Alias Alias="HasComponent">i=47</Alias>
  </Aliases>

  <UAObjectType NodeId="ns=1;i=1001" BrowseName="1:InstrumentType">
    <DisplayName>InstrumentType</DisplayName>
    <Description>An instrument on a line. One of no built-in family has this very type</Description>
    <References>
      <Reference ReferenceType="HasSubtype" IsForward="false">ns=2;i=1002</Reference>
      <Reference ReferenceType="GeneratesEvent">ns=1;i=1101</Reference>
      <Reference ReferenceType="GeneratesEvent">ns=1;i=1102</Reference>
      <Reference ReferenceType="GeneratesEvent">ns=1;i=1103</Reference>
    </References>
  </UAObjectType>
  <UAVariable NodeId="ns=1;i=6001" BrowseName="2:DeviceHealth" ParentNodeId="ns=1;i=1001" DataType="ns=2;i=6244">
    <DisplayName>DeviceHealth</DisplayName>
    <Description>What the instrument's own signals say of it</Description>
    <References>
      <Reference ReferenceType="HasComponent" IsForward="false">ns=1;i=1001</Reference>
      <Reference ReferenceType="HasTypeDefinition">i=63</Reference>
      <Reference ReferenceType="HasModellingRule">i=78</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;i=6002" BrowseName="1:Line" ParentNodeId="ns=1;i=1001" DataType="String">
    <DisplayName>Line</DisplayName>
    <Description>The line that it is on</Description>
    <References>
      <Reference ReferenceType="HasProperty" IsForward="false">ns=1;i=1001</Reference>
      <Reference ReferenceType="HasTypeDefinition">i=68</Reference>
      <Reference ReferenceType="HasModellingRule">i=78</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;i=6003" BrowseName="1:Address" ParentNodeId="ns=1;i=1001" DataType="Byte">
    <DisplayName>Address</DisplayName>
    <Description>Its address on the line</Description>
    <References>
      <Reference ReferenceType="HasProperty" IsForward="false">ns=1;i=1001</Reference>
      <Reference ReferenceType="HasTypeDefinition">i=68</Reference>
      <Reference ReferenceType="HasModellingRule">i=80</Reference>
    </References>
  </UAVariable>
  <UAObject NodeId="ns=1;i=5001" BrowseName="1:&lt;Group&gt;" SymbolicName="Group" ParentNodeId="ns=1;i=1001">
    <DisplayName>&lt;Group&gt;</DisplayName>
    <Description>Tags whose paths start alike, such as info and diagnostics</Description>
    <References>
      <Reference ReferenceType="HasComponent" IsForward="false">ns=1;i=1001</Reference>
      <Reference ReferenceType="HasTypeDefinition">ns=1;i=1010</Reference>
      <Reference ReferenceType="HasModellingRule">i=11508</Reference>
    </References>
  </UAObject>

  <UAObjectType NodeId="ns=1;i=1002" BrowseName="1:LogoscreenType">
    <DisplayName>LogoscreenType</DisplayName>
    <Description>A LOGOSCREEN or LOGOSCREEN 500 paperless recorder</Description>
    <References>
      <Reference ReferenceType="HasSubtype" IsForward="false">ns=1;i=1001</Reference>
    </References>
  </UAObjectType>
  <UAObject NodeId="ns=1;i=5002" BrowseName="1:&lt;Channel&gt;" SymbolicName="Channel" ParentNodeId="ns=1;i=1002">
    <DisplayName>&lt;Channel&gt;</DisplayName>
    <Description>A measuring channel, from channel1 on</Description>
    <References>
      <Reference ReferenceType="HasComponent" IsForward="false">ns=1;i=1002</Reference>
      <Reference ReferenceType="HasTypeDefinition">ns=1;i=1010</Reference>
      <Reference ReferenceType="HasModellingRule">i=11508</Reference>
    </References>
  </UAObject>
  <UAObject NodeId="ns=1;i=5003" BrowseName="1:&lt;Counter&gt;" SymbolicName="Counter" ParentNodeId="ns=1;i=1002">
    <DisplayName>&lt;Counter&gt;</DisplayName>
    <Description>A counter, from counter1 on</Description>
    <References>
      <Reference ReferenceType="HasComponent" IsForward="false">ns=1;i=1002</Reference>
      <Reference ReferenceType="HasTypeDefinition">ns=1;i=1010</Reference>
      <Reference ReferenceType="HasModellingRule">i=11508</Reference>
    </References>
  </UAObject>

  <UAObjectType NodeId="ns=1;i=1003" BrowseName="1:LogoprintType">
    <DisplayName>LogoprintType</DisplayName>
    <Description>A LOGOPRINT C200 or C240 chart recorder</Description>
    <References>
      <Reference ReferenceType="HasSubtype" IsForward="false">ns=1;i=1001</Reference>
    </References>
  </UAObjectType>
  <UAObject NodeId="ns=1;i=5004" BrowseName="1:&lt;Channel&gt;" SymbolicName="Channel" ParentNodeId="ns=1;i=1003">
    <DisplayName>&lt;Channel&gt;</DisplayName>
    <Description>A measuring channel with its settings, from channel1 on</Description>
    <References>
      <Reference ReferenceType="HasComponent" IsForward="false">ns=1;i=1003</Reference>
      <Reference ReferenceType="HasTypeDefinition">ns=1;i=1010</Reference>
      <Reference ReferenceType="HasModellingRule">i=11508</Reference>
    </References>
  </UAObject>

  <UAObjectType NodeId="ns=1;i=1004" BrowseName="1:ImagoType">
    <DisplayName>ImagoType</DisplayName>
    <Description>An IMAGO 500 process and program controller</Description>
    <References>
      <Reference ReferenceType="HasSubtype" IsForward="false">ns=1;i=1001</Reference>
    </References>
  </UAObjectType>
  <UAObject NodeId="ns=1;i=5005" BrowseName="1:&lt;Channel&gt;" SymbolicName="Channel" ParentNodeId="ns=1;i=1004">
    <DisplayName>&lt;Channel&gt;</DisplayName>
    <Description>An analog input, from channel1 on</Description>
    <References>
      <Reference ReferenceType="HasComponent" IsForward="false">ns=1;i=1004</Reference>
      <Reference ReferenceType="HasTypeDefinition">ns=1;i=1010</Reference>
      <Reference ReferenceType="HasModellingRule">i=11508</Reference>
    </References>
  </UAObject>
  <UAObject NodeId="ns=1;i=5006" BrowseName="1:&lt;Controller&gt;" SymbolicName="Controller" ParentNodeId="ns=1;i=1004">
    <DisplayName>&lt;Controller&gt;</DisplayName>
    <Description>A control loop, from controller1 on</Description>
    <References>
      <Reference ReferenceType="HasComponent" IsForward="false">ns=1;i=1004</Reference>
      <Reference ReferenceType="HasTypeDefinition">ns=1;i=1010</Reference>
      <Reference ReferenceType="HasModellingRule">i=11508</Reference>
    </References>
  </UAObject>

  <UAObjectType NodeId="ns=1;i=1010" BrowseName="1:TagGroupType">
    <DisplayName>TagGroupType</DisplayName>
    <Description>The tags whose paths start alike</Description>
    <References>
      <Reference ReferenceType="HasSubtype" IsForward="false">i=58</Reference>
    </References>
  </UAObjectType>

  <UAObjectType NodeId="ns=1;i=1011" BrowseName="1:LineType">
    <DisplayName>LineType</DisplayName>
    <Description>The diagnostics of one line</Description>
    <References>
      <Reference ReferenceType="HasSubtype" IsForward="false">i=58</Reference>
    </References>
  </UAObjectType>

  <UAObjectType NodeId="ns=1;i=1012" BrowseName="1:GatewayType">
    <DisplayName>GatewayType</DisplayName>
    <Description>The diagnostics of the gateway, its journal and its brokers</Description>
    <References>
      <Reference ReferenceType="HasSubtype" IsForward="false">i=58</Reference>
    </References>
  </UAObjectType>

  <UAObjectType NodeId="ns=1;i=1101" BrowseName="1:AlarmEventType">
    <DisplayName>AlarmEventType</DisplayName>
    <Description>An alarm, or a signal of an instrument about itself, came or went</Description>
    <References>
      <Reference ReferenceType="HasSubtype" IsForward="false">i=2041</Reference>
    </References>
  </UAObjectType>
  <UAVariable NodeId="ns=1;i=6101" BrowseName="1:Active" ParentNodeId="ns=1;i=1101" DataType="Boolean">
    <DisplayName>Active</DisplayName>
    <Description>True when it came</Description>
    <References>
      <Reference ReferenceType="HasProperty" IsForward="false">ns=1;i=1101</Reference>
      <Reference ReferenceType="HasTypeDefinition">i=68</Reference>
      <Reference ReferenceType="HasModellingRule">i=78</Reference>
    </References>
  </UAVariable>

  <UAObjectType NodeId="ns=1;i=1102" BrowseName="1:ConnectionEventType">
    <DisplayName>ConnectionEventType</DisplayName>
    <Description>An instrument stopped answering, or answers again</Description>
    <References>
      <Reference ReferenceType="HasSubtype" IsForward="false">i=2041</Reference>
    </References>
  </UAObjectType>
  <UAVariable NodeId="ns=1;i=6111" BrowseName="1:Online" ParentNodeId="ns=1;i=1102" DataType="Boolean">
    <DisplayName>Online</DisplayName>
    <Description>True when it is back</Description>
    <References>
      <Reference ReferenceType="HasProperty" IsForward="false">ns=1;i=1102</Reference>
      <Reference ReferenceType="HasTypeDefinition">i=68</Reference>
      <Reference ReferenceType="HasModellingRule">i=78</Reference>
    </References>
  </UAVariable>

  <UAObjectType NodeId="ns=1;i=1103" BrowseName="1:WriteEventType">
    <DisplayName>WriteEventType</DisplayName>
    <Description>A write or an action, from any side, has its outcome</Description>
    <References>
      <Reference ReferenceType="HasSubtype" IsForward="false">i=2041</Reference>
    </References>
  </UAObjectType>
  <UAVariable NodeId="ns=1;i=6121" BrowseName="1:User" ParentNodeId="ns=1;i=1103" DataType="String">
    <DisplayName>User</DisplayName>
    <Description>Who asked for it</Description>
    <References>
      <Reference ReferenceType="HasProperty" IsForward="false">ns=1;i=1103</Reference>
      <Reference ReferenceType="HasTypeDefinition">i=68</Reference>
      <Reference ReferenceType="HasModellingRule">i=78</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;i=6122" BrowseName="1:Side" ParentNodeId="ns=1;i=1103" DataType="String">
    <DisplayName>Side</DisplayName>
    <Description>opcua, mqtt, web or terminal</Description>
    <References>
      <Reference ReferenceType="HasProperty" IsForward="false">ns=1;i=1103</Reference>
      <Reference ReferenceType="HasTypeDefinition">i=68</Reference>
      <Reference ReferenceType="HasModellingRule">i=78</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;i=6123" BrowseName="1:Result" ParentNodeId="ns=1;i=1103" DataType="String">
    <DisplayName>Result</DisplayName>
    <Description>ok, or why it failed, as in the audit log</Description>
    <References>
      <Reference ReferenceType="HasProperty" IsForward="false">ns=1;i=1103</Reference>
      <Reference ReferenceType="HasTypeDefinition">i=68</Reference>
      <Reference ReferenceType="HasModellingRule">i=78</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;i=6124" BrowseName="1:OldValue" ParentNodeId="ns=1;i=1103" DataType="String">
    <DisplayName>OldValue</DisplayName>
    <Description>The value before, as text; null where it is not known</Description>
    <References>
      <Reference ReferenceType="HasProperty" IsForward="false">ns=1;i=1103</Reference>
      <Reference ReferenceType="HasTypeDefinition">i=68</Reference>
      <Reference ReferenceType="HasModellingRule">i=78</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;i=6125" BrowseName="1:NewValue" ParentNodeId="ns=1;i=1103" DataType="String">
    <DisplayName>NewValue</DisplayName>
    <Description>The value asked for, as text</Description>
    <References>
      <Reference ReferenceType="HasProperty" IsForward="false">ns=1;i=1103</Reference>
      <Reference ReferenceType="HasTypeDefinition">i=68</Reference>
      <Reference ReferenceType="HasModellingRule">i=78</Reference>
    </References>
  </UAVariable>
</UANodeSet>
